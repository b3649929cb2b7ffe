// Small matrices of doubles, worked on by one block. backends/algebra.py is the reference.

struct Matrix {
    double* cells;
    int height, width, down, across;

    __device__ double& operator()(i64 line, i64 column) const { return cells[line * down + column * across]; }
    __device__ double& operator[](i64 cell) const { return cells[cell]; }
    __device__ i64 size() const { return (i64)height * width; }
    __device__ Matrix turned() const { return {cells, width, height, across, down}; }
};

__device__ inline Matrix matrix_at(double* cells, i64 height, i64 width) {
    return {cells, (int)height, (int)width, (int)width, 1};
}

// Hands out a member's scratch. A function that takes it by value gives its share back when it returns.
struct Scratch {
    double* next;

    __device__ Matrix take(i64 height, i64 width = 1) {
        const Matrix taken = matrix_at(next, height, width);
        next += taken.size();
        return taken;
    }
};

template <class Cell> __device__ inline void fill(Matrix out, Cell cell) {
    each(out.size(), [&](i64 at) { out(at / out.width, at % out.width) = cell(at / out.width, at % out.width); });
}

// Cell (line, column) of a b.
__device__ inline double product(Matrix a, Matrix b, i64 line, i64 column) {
    double sum = 0.0;
    for (int at = 0; at < a.width; ++at) sum += a(line, at) * b(at, column);
    return sum;
}

__device__ inline void multiply(Matrix out, Matrix a, Matrix b) {
    fill(out, [&](i64 line, i64 column) { return product(a, b, line, column); });
}

// out(i, j) = the sum of term(i, j, at) over at < count, where that is symmetric in i and j.
template <class Term> __device__ inline void fill_symmetric_sums(Matrix out, i64 count, Term term) {
    const int n = out.width;
    // The lower triangle is folded into a rectangle, so that no warp is idle.
    auto line_of = [&](i64 cell) { return cell % (n + 1) <= cell / (n + 1) ? cell / (n + 1) : n - 1 - cell / (n + 1); };
    auto column_of = [&](i64 cell) { return cell % (n + 1) <= cell / (n + 1) ? cell % (n + 1) : n - cell % (n + 1); };
    each_sum(
        n * (n + 1) / 2, count, [&](i64 cell, i64 at) { return term(line_of(cell), column_of(cell), at); },
        [&](i64 cell, double sum) { out(line_of(cell), column_of(cell)) = out(column_of(cell), line_of(cell)) = sum; });
}

// Jacobi's method. The eigenvalues of the symmetric `a` end on its diagonal, in no order, and their vectors in the
// columns of `vectors`. A round rotates disjoint pairs at once, as in a round-robin tournament. Scratch: n + 1.
__device__ inline void diagonalize(Matrix a, Matrix vectors, Scratch scratch) {
    const int n = a.width, n_pairs = (n + 1) / 2, n_rounds = 2 * n_pairs - 1;
    const Matrix rotations = scratch.take(n_pairs, 2);  // cosine and sine
    fill(vectors, [](i64 line, i64 column) { return line == column; });
    const double all_squares = sum_over(a.size(), [&](i64 at) { return a[at] * a[at]; });
    for (int sweep = 0; sweep < 40; ++sweep) {
        if (!(sum_over(a.size(), [&](i64 at) { return at % (n + 1) ? a[at] * a[at] : 0.0; }) > 1e-28 * all_squares)) return;
        for (int round = 0; round < n_rounds; ++round) {
            auto first = [&](i64 pair) { return (round + pair) % n_rounds; };
            auto second = [&](i64 pair) { return pair ? (round + n_rounds - pair) % n_rounds : n_rounds; };
            auto rotate_columns = [&](Matrix of) {
                each(n * n_pairs, [&](i64 at) {
                    const i64 line = at / n_pairs, pair = at % n_pairs;
                    if (second(pair) == n) return;
                    const double x = of(line, first(pair)), y = of(line, second(pair));
                    of(line, first(pair)) = rotations(pair, 0) * x - rotations(pair, 1) * y;
                    of(line, second(pair)) = rotations(pair, 1) * x + rotations(pair, 0) * y;
                });
            };
            each(n_pairs, [&](i64 pair) {
                const i64 p = first(pair), q = second(pair);
                double tangent = 0.0;
                if (q < n && a(p, q) != 0.0) {
                    const double ratio = (a(q, q) - a(p, p)) / (2 * a(p, q));
                    tangent = (ratio < 0 ? -1.0 : 1.0) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                }
                rotations(pair, 0) = 1 / sqrt(1 + tangent * tangent);
                rotations(pair, 1) = tangent * rotations(pair, 0);
            });
            rotate_columns(a);
            rotate_columns(a.turned());
            rotate_columns(vectors);
        }
    }
}

// out = vectors diag(change(eigenvalue)) vectorsᵀ, of a matrix that has been diagonalized.
template <class Change> __device__ inline void recompose(Matrix out, Matrix diagonal, Matrix vectors, Change change) {
    fill(out, [&](i64 line, i64 column) {
        double sum = 0.0;
        for (int at = 0; at < out.width; ++at) sum += vectors(line, at) * change(diagonal(at, at)) * vectors(column, at);
        return sum;
    });
}

constexpr double VANISHING = 1e-5;  // an eigenvalue of a correlation matrix

__device__ inline double inverse_root(double value) { return value > VANISHING ? 1 / sqrt(value) : 0.0; }

// Cholesky's factor, in the place of the lower triangle. False if the matrix is not positive definite.
__device__ inline bool factorize(Matrix a) {
    for (int step = 0; step < a.width; ++step) {
        const double pivot = a(step, step);
        if (!(pivot > 0.0)) return false;
        const int left = a.width - step - 1;
        each(left + 1, [&](i64 at) { a(step + at, step) /= sqrt(pivot); });
        each(left * left, [&](i64 at) {
            const i64 line = step + 1 + at / left, column = step + 1 + at % left;
            if (column <= line) a(line, column) -= a(line, step) * a(column, step);
        });
    }
    return true;
}

// Of the matrix whose factor this is.
__device__ inline double log_determinant(Matrix factor) {
    return 2 * sum_over(factor.width, [&](i64 at) { return log(factor(at, at)); });
}

// A thread solves for each column.
__device__ inline void invert_lower(Matrix out, Matrix lower) {
    each(lower.width, [&](i64 column) {
        for (int line = 0; line < lower.width; ++line) {
            double rest = line == column;
            for (i64 at = column; at < line; ++at) rest -= lower(line, at) * out(at, column);
            out(line, column) = rest / lower(line, line);
        }
    });
}

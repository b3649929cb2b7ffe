"""What NVRTC makes of the kernels, with the product's own options."""

import re

import pytest

from mphase_gpu.backends.cuda import CudaBackend
from tests.conftest import ROOT
from tests.emulation import emulated_gpu

nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
EXACT = {"scale", "select_radius", "membership", "tabulate", "search", "pick_optimum"}  # bits equal the CPU's


def builds():
    with emulated_gpu():
        device = CudaBackend()._device
    modules = [each for each in vars(device).values() if hasattr(each, "job_fields")]
    assert len(modules) + 1 == len(list(ROOT.glob("kernels/*.cu")))
    return [next(iter(module._kernels.values())) for module in (*modules, *map(device.scan, (1, 2, 3, 8)))]


def compiled(code, *options):
    program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])[1]
    options = [each.encode() for each in (*options, "-ftz=true")]  # CuPy adds this to whatever it is given
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    ptx = bytearray(nvrtc.nvrtcGetPTXSize(program)[1])
    nvrtc.nvrtcGetPTX(program, ptx)
    return log.decode(), ptx.decode()


@pytest.mark.parametrize(
    "architecture", [80, *(pytest.param(each, marks=pytest.mark.slow) for each in (75, 90, 100, 120))]
)
def test_kernels_compile_with_no_spills(architecture):
    for build in builds():
        log, _ = compiled(build.code, *build.options, f"-arch=sm_{architecture}", "--ptxas-options=-v")
        spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
        assert len(spills) >= build.code.count("\nKERNEL ") and set(spills) == {("0", "0")}, log


def may_fuse(change=lambda code, options: (code, options)):
    """The exact kernels that hold a fused multiply-add, or a product that the assembler is free to fuse."""
    bodies = {}
    for build in builds():
        if any(f"KERNEL {name}(" in build.code for name in EXACT):
            code, options = change(build.code, build.options)
            bodies |= {
                body.split("(")[0]: body for body in compiled(code, *options, "-arch=compute_80")[1].split(".entry ")
            }
    return {name for name in EXACT if re.search(r"\b(fma|mad)\.\S*f(32|64)|\bmul(\.ftz)?\.f(32|64)", bodies[name])}


def test_no_multiply_add_is_fused_where_bits_must_equal_the_cpus():
    assert may_fuse() == set()


def test_planted_fusing_is_caught():
    assert may_fuse(lambda code, options: (code, [each for each in options if "fmad" not in each])) == EXACT
    by_hand = "distance += difference * difference;", "distance = fmaf(difference, difference, distance);"
    assert may_fuse(lambda code, options: (code.replace(*by_hand), options)) == {"select_radius"}

def print_table(title, rows):
    """Markdown, a row at a time as it is measured. The first row is the header."""
    print(f"\n{title}\n")
    for number, row in enumerate(rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if not number:
            print("|" + "---|" * len(row))

"""Wording that messages and pages share."""


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def cause_of(error: BaseException) -> str:
    """Never empty, since an empty cause would pass for success."""
    if not str(error).strip():
        return "Ran out of memory." if isinstance(error, MemoryError) else type(error).__name__
    return str(error) if isinstance(error, ValueError | OSError | MemoryError) else f"{type(error).__name__}: {error}"


def phase_word(phase: int, n_phases: int) -> str:
    if n_phases == 1:
        return "the only phase"
    return "calm" if phase == 0 else "volatile" if phase == n_phases - 1 else f"between, {phase + 1} of {n_phases}"

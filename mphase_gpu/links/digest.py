"""What a page says of the links, in plain values. A folder keeps it, so that an update need not test them again."""

from __future__ import annotations

from collections import defaultdict

from ..decoding.state import Digest
from .comparison import Links

_SHOWN = 25


def digest(links: Links, until: str, n_in_market: int) -> Digest:
    edges = links.edges if len(links.edges) or links.n_linked else links.closest
    strongest = edges.nlargest(_SHOWN, "beyond_market") if edges["beyond_market"].notna().any() else edges[:_SHOWN]
    members = defaultdict[int, list[str]](list)
    leading = links.edges["leader"].value_counts()
    for name, group in zip(links.names, links.groups, strict=True):
        if group:
            members[group].append(name)
    shown = strongest.astype(object).where(strongest.notna(), None)
    return {
        "until": until,
        "days": links.days,
        "stocks": len(links.names),
        "linked": links.n_linked,
        "beyond": len(links.edges),
        "groups": [members[group] for group in sorted(members)],
        "leaders": {name: int(count) for name, count in leading.items() if name and count},
        "shown": shown.to_dict("records"),
        "all": n_in_market,
    }

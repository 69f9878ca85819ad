"""What ``inspect`` and ``import`` say about a file."""

from dataclasses import dataclass, field


@dataclass
class Description:
    """``facts`` are what the file holds; ``missing`` are sentences on what its method needs yet."""

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    warnings: tuple[str, ...] = ()

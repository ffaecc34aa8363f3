"""What reading an image has to tell its user."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Findings:
    """Decisions, warnings and possible causes of a failure, gathered while one image is read."""

    notes: list[str] = field(default_factory=list)  # sentences, for the log and the model
    warnings: dict[str, str] = field(default_factory=dict)  # clauses, and the note of each
    suspects: list[str] = field(default_factory=list)  # clauses, for when no star is found

    def warn(self, clause: str) -> None:
        """Record what deserves a warning. It is kept as a note too."""
        self.warnings[clause] = f"{clause[0].upper()}{clause[1:]}."
        self.notes.append(self.warnings[clause])

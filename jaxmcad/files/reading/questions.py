"""What only the user can say about a file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Options = Mapping[str, Any]  # Arguments of `load`, which are also the flags of `jaxmcad detect`.


class Question(NamedTuple):
    """One line of a message, and its change to the command. NAME, NUMBER and AXES are blanks for the user."""

    text: str
    fix: Options = {}


class Unclear(ValueError):
    def __init__(self, *questions: Question) -> None:
        super().__init__(*questions)
        self.questions = questions

    def __str__(self) -> str:
        return "\n".join(question.text for question in self.questions)

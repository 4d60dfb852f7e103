"""For each family of problems, the module that turns its answers into tables and sentences."""

from typing import Any, Protocol

from fbr_core.basics.problem import Problem
from fbr_core.basics.where import Where
from study.cli import plan_tables, state_tables
from study.cli.cases import Answer, Case, Question


class Presenter(Protocol):
    def measure(self, problem: Any) -> str: ...
    def plan_warnings(self, solution: Any, where: Where) -> list[str]: ...
    def answer(self, case: Case, question: Question) -> Answer: ...
    def print_points(self, answers: list[Answer]) -> None: ...
    def print_outlook(self, answer: Answer, fields: dict[str, Any]) -> None: ...
    def print_check(self, model: Any, result: Any) -> None: ...


PRESENTERS: dict[str, Presenter] = {"portfolio": plan_tables, "formulas": state_tables}


def presenter_of(problem: Problem) -> Presenter:
    return PRESENTERS[problem.family]

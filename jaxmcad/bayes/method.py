"""A method of `posterior` as a detector."""

from typing import Any, ClassVar

from jaxmcad.detector import Detection, Detector, Limits, Need, Observation


class PosteriorMethod(Detector):
    scores_are: ClassVar = "probabilities"
    has_estimate: ClassVar[bool] = True

    @property
    def needs(self) -> tuple[Need, ...]:  # type: ignore[override]
        return ("known_gains", "activity_rate") if vars(self)["power"] is None else ("activity_rate",)

    def run(self, seen: Observation, limits: Limits) -> Detection:
        from jaxmcad.bayes.posterior import limited_posterior  # Which needs the subclasses.

        found = limited_posterior(
            seen.problem, self, self.knows("activity_rate", seen), vars(self)["power"], seen.key, limits
        )
        return Detection(found.probability, status=found.status, estimate=found.estimate)

    def check_rate(self, rate: Any) -> None:
        if not isinstance(rate, str):
            super().check_rate(rate)

"""What the sections of a config have in common."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

from icp_transforms.core.options import IntervalOptions

OneOrMore = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class Section(BaseModel):
    # YAML reads `max_delay: 0` and `label: 2024` as numbers.
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)


class ScoringSection(Section):
    prediction: str = "prediction"
    prefix: str = ""
    method: Literal["sicp", "ticp", "marginal"] = "sicp"
    side: Literal["symmetric", "equal_tailed", "lower", "upper"] = "symmetric"
    clip: tuple[float | None, float | None] | None = None
    unseen_group: Literal["reject", "pooled"] = "reject"

    def interval_options(self) -> dict[str, Any]:
        return self.model_dump(include=set(IntervalOptions.__dataclass_fields__))

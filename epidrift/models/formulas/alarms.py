from epidrift.models.formulas.event_checks import crosses_components as spills  # noqa: F401  # SHIM
from epidrift.models.formulas.event_checks import eases_condition as eases  # noqa: F401  # SHIM

from epidrift.models.formulas.rounding import with_integer_events as with_whole_events  # noqa: F401  # SHIM

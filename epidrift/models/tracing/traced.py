from epidrift.models.tracing.tracers.traced import UntraceableError as UntraceableError  # SHIM
from epidrift.models.tracing.tracers.traced import is_boolean as is_boolean  # SHIM

from epidrift.models.tracing.tracers.matrices import is_sparse as is_sparse  # SHIM

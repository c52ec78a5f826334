"""Pictures of a result: the PNG preview, the report, and the plots of sweeps and studies."""

"""The projection algorithms HIO, RAAR and error reduction, with shrinkwrap for their support."""

"""Methods that take projected steps against F."""

"""Ready models. Each is a plain function that returns a `Model`, traced like a user's own."""

__all__: list[str] = []

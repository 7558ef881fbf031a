"""What scipy's functions mean for traced values. A module is imported when a model may need it."""

from motes.trace.rules import rules_in

for _name in ("integrate", "interpolate", "linalg", "special"):
    rules_in(f"{__name__}.{_name}", library=f"scipy.{_name}")
rules_in(f"{__name__}.rotation", library="scipy.spatial.transform")
for _name in ("integrate", "optimize"):
    rules_in(f"{__name__}.callbacks", library=f"scipy.{_name}")

"""The pictures of `motes robot` and `motes localize`. Importing this loads matplotlib."""

"""The shipped studies, as YAML files, and their loader. The modules are internal; the YAML format is public."""

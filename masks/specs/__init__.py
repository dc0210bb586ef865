"""From a name such as `fibonacci:11` to an array or a basis."""

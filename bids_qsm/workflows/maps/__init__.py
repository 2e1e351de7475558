"""From a scan's finished maps to its derivatives: the stages of anatomy and measurement."""

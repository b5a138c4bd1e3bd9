"""Readers of drive tests."""

CALLS = {
    "load_drive_tests": lambda: {"path": ("drive.csv", ["number"]), "group": ("pci", ["number"])}
}

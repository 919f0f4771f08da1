"""Case files and tables. All units and labels end here."""

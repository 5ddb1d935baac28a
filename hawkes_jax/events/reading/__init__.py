"""From files and data frames to events. pandas is imported with this folder, on first use."""

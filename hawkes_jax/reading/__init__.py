"""From files and data frames to events. pyarrow is imported with this folder, on first use."""

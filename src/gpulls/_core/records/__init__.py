"""Where answers are written, and what every result can do: print, check and be stored."""

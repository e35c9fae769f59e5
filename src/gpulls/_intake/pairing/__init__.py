"""Which axes of a call's arguments pair up, and whether their labels agree."""

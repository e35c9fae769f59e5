"""The parts of gpu_report.py. Each step runs in a process of its own, and gives rows of JSON."""

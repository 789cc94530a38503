"""The profiler: its runs, what it concludes, and its reports."""

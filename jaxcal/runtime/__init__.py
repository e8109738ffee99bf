"""Where and how work runs: devices, threads, executors, progress and the resume journal."""

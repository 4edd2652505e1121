# A real cluster on loopback whose workers are threads, which start at once.
IN_THREADS = {
    "processes": False,
    "threads_per_worker": 1,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "worker_dashboard_address": None,
}

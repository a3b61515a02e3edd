"""Small helpers that know nothing of queues: errors, files, caches, limits, seeds and threads."""

"""One runnable script per study."""

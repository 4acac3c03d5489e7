"""What `jaxpop bench` measures."""

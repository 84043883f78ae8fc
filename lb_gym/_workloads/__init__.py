"""When tasks arrive and leave. Nothing here knows of pools or policies."""

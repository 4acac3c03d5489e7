"""What jaxpop finds in a traced step: cancellations to avoid, and switches."""

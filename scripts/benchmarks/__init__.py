"""Commands that time the runtime, most beside other frameworks."""

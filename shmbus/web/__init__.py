"""The live page. A tab asks for what it shows, so the server keeps nothing for it. Needs the `web` extra."""

"""Tables for people: plain ones for the terminal, and journal ones for papers, in LaTeX, HTML and Markdown."""

"""Speed and accuracy, measured beside other tools. See docs/speed.md and docs/accuracy.md."""

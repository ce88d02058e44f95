"""The paper's experiments and figures. May import any folder of the trainer."""

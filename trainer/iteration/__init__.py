"""The paper's algorithm: policy iteration, with the value matrix fitted by a QNN."""

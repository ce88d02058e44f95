"""What a running observer needs: the model, the policy and the compiled step."""

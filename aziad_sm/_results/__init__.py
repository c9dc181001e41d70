"""What a fit returns: thin methods over the inference."""

"""Water, cloud, vegetation and pansharpening."""

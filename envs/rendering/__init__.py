"""Pictures of a running network. Pillow and Matplotlib are imported only when one is drawn."""

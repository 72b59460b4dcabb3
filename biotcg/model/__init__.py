"""The physics: materials, conditions, spaces and the weak form. Nothing here knows a time scheme."""

"""The `energy` model: rectified ON and OFF, and oriented energy, about each located field."""

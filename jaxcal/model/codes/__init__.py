"""The code f(x, θ) as a model sees it: itself, or an emulator in its place."""

"""The eight examples of Albrecher, Bladt and Yslas (doi:10.1111/sjos.12505)."""

__all__: list[str] = []

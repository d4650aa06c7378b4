"""What exists only so that the programs and files of earlier releases go on working."""

from lambertloss.released import moves

moves.redirect("lambertloss")

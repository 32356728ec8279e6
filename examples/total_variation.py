"""
Image denoising
===============

Total-variation denoising of an image. Give a file name to save the picture.
It needs the extra ``plot``.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import bundletr as bt

rows, columns = np.mgrid[-1:1:96j, -1:1:96j]
image = 0.9 * (np.hypot(rows + 0.2, columns + 0.3) < 0.5)
image[55:85, 40:88] = 0.5
noisy = image + 0.25 * np.random.default_rng(0).normal(size=image.shape)

fit = bt.SquaredLoss(1, noisy)
result = bt.minimize(fit + bt.TotalVariation(0.3), noisy)

print(result.status, "with", len(np.unique(result.x)), "flat pieces")
print(f"error {np.std(noisy - image):.3f} before, {np.std(result.x - image):.3f} after")

figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.9), layout="constrained")
pictures = {"original": image, "noisy": noisy, "denoised": result.x}
for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
    axes.imshow(picture, cmap="gray", vmin=-0.1, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1])

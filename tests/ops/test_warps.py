import torch

from mpt_torch.ops.warps import warp_points


def test_a_homography_moves_points_and_gives_their_derivatives():
    warp = torch.tensor([[[1.1, 0.05, 3], [-0.02, 0.9, -4], [2e-4, -1e-4, 1]]], dtype=torch.float64)
    point = torch.tensor([300.0, 120.0], dtype=torch.float64)

    def project(xy):
        moved = warp[0, :, :2] @ xy + warp[0, :, 2]
        return moved[:2] / moved[2]

    moved, by_x, by_y = warp_points(warp, point[None, :, None])
    torch.testing.assert_close(moved[0, :, 0], project(point))
    torch.testing.assert_close(torch.cat([by_x[0], by_y[0]], 1), torch.autograd.functional.jacobian(project, point))

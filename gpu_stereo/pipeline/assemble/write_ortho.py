"""Writing the orthoimage that the tiles made."""

from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.raster.bands import storage, stored
from gpu_stereo.io.raster.writing import raster_header
from gpu_stereo.pipeline.assemble.layer_inputs import LayerInputs
from gpu_stereo.pipeline.assemble.tile_mosaic import TileMosaic
from gpu_stereo.pipeline.assemble.water_cloud import SceneCover
from gpu_stereo.pipeline.assemble.write_rasters import Blocks, RasterFile, Revision, write_rasters
from gpu_stereo.pipeline.common.imagery import RawImage
from gpu_stereo.pipeline.common.orthomosaic import OCCLUSION_MARGIN, Mosaic
from gpu_stereo.pipeline.tiles.outputs import ORTHO


def write_ortho(tiles: TileMosaic, cover: SceneCover, extent: Box, inputs: LayerInputs) -> None:
    """The host redoes the blocks of water and cloud, and those behind another tile's tower."""
    job, plan = tiles.job, tiles.job.ortho
    assert plan
    side = job.block_cells
    occluded = {
        (x, y)
        for notes in tiles.tiles.values()
        for far in (Box(*square).grown(OCCLUSION_MARGIN) for square in notes["far_occlusions"])
        for x in range(far.x // side, (far.x + far.width) // side + 1)
        for y in range(far.y // side, (far.y + far.height) // side + 1)
    }

    def touches(box: Box) -> bool:
        return (box.x // side, box.y // side) in occluded or cover.touches(box)

    with inputs.open_dsm() as dsm:
        images = [RawImage(inputs.views[number]) for number in plan.views]
        mosaic = Mosaic(
            images, dsm, inputs.datum, dsm.grid, inputs.height_per_disparity, inputs.ortho_fill
        )
        mosaic.radiometry = plan.radiometry

        def revise(box: Box, blocks: Blocks) -> None:
            part = box.clipped(extent)
            _, values = mosaic.block(part._replace(x=part.x - extent.x, y=part.y - extent.y))
            blocks[ORTHO][:, *part.slices(box)] = stored(values, plan.dtype)

        file = RasterFile(
            inputs.path(ORTHO), raster_header(dsm.grid, **storage(images[0].view.path, 1))
        )
        write_rasters(tiles, {ORTHO: file}, extent, Revision(touches, revise), inputs.progress)

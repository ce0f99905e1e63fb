"""The baseline of sdr.py: an FX correlator of stock GNU Radio blocks. Run it with the Python that has gnuradio.

Arguments: antennas, channels, transforms to integrate, and interleaved ci8 files.
"""

import sys

from gnuradio import blocks, fft, gr


def correlate(path, antennas, channels, transforms):
    graph, apart = gr.top_block(), blocks.deinterleave(gr.sizeof_gr_complex)
    graph.connect(blocks.file_source(gr.sizeof_char, path), blocks.interleaved_char_to_complex(), apart)
    spectra = [fft.fft_vcc(channels, True, [], True) for _ in range(antennas)]
    for k, spectrum in enumerate(spectra):
        graph.connect((apart, k), blocks.stream_to_vector(gr.sizeof_gr_complex, channels), spectrum)
    for spectrum in spectra[1:]:
        product = blocks.multiply_conjugate_cc(channels)
        graph.connect(spectra[0], (product, 1))
        sink = blocks.null_sink(gr.sizeof_gr_complex * channels)
        graph.connect(spectrum, product, blocks.integrate_cc(transforms, channels), sink)
    graph.run()


if __name__ == "__main__":
    for name in sys.argv[4:]:
        correlate(name, *map(int, sys.argv[1:4]))

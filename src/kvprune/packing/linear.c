// A linear layer, in float32 arithmetic. With NARROW its weights are held in bfloat16.
//
// They lie in panels of two vectors of outputs, input by input. So for a few rows, where all the time goes into
// reading them, a thread reads one plain stream.

#include "simd.h"

// The sums of TILE rows fill the registers, and the inputs of BAND rows stay in the second-level cache.
enum { PANEL = 2 * LANES, LINE = PANEL * (NARROW ? 2 : 4), TILE = LANES == 16 ? 8 : 6, BAND = 72, AHEAD = 2048 };

typedef struct {
    const char *weights;
    const float *inputs, *bias;
    float *output;
    size rows, depth, width, parts, ticket;
} Product;

INLINE void multiply(const Product *product, size panel, size first_row, int rows) {
    const size depth = product->depth;
    const char *at = product->weights + panel * depth * LINE;
    const float *inputs = product->inputs + first_row * depth;
    wide sums[TILE][2] = {};
    _Pragma("clang loop unroll_count(2)") for (size d = 0; d < depth; d++, at += LINE) {
        UNROLLED for (int line = 0; line < LINE; line += 64) __builtin_prefetch(at + AHEAD + line);
        wide_int bits = *(const wide_int *)at;
        wide low = (wide)(NARROW ? bits << 16 : bits), high = NARROW ? (wide)(bits & ~0xffff) : ((const wide *)at)[1];
        UNROLLED for (int r = 0; r < rows; r++) {
            sums[r][0] += low * inputs[r * depth + d];
            sums[r][1] += high * inputs[r * depth + d];
        }
    }
    size first = panel * PANEL, count = MIN(PANEL, product->width - first);
    wide bias[2] = {};
    for (size i = 0; product->bias && i < count; i++) ((float *)bias)[i] = product->bias[first + i];
    UNROLLED for (int r = 0; r < rows; r++) {
        wide total[2] = {sums[r][0] + bias[0], sums[r][1] + bias[1]};
        float *output = product->output + (first_row + r) * product->width + first;
        if (count == PANEL) ((wide *)output)[0] = total[0], ((wide *)output)[1] = total[1];
        for (size i = 0; count < PANEL && i < count; i++) output[i] = ((float *)total)[i];
    }
}

EXPORT void linear(Product *product) {
    size panels = (product->width + PANEL - 1) / PANEL, parts = product->parts;
    for (size ticket; (ticket = take_ticket(&product->ticket)) / parts * BAND < product->rows;) {
        size part = ticket % parts, first = ticket / parts * BAND, end = MIN(first + BAND, product->rows);
        for (size panel = panels * part / parts; panel < panels * (part + 1) / parts; panel++) {
            size row = first;
            for (; row + TILE <= end; row += TILE) multiply(product, panel, row, TILE);
            if (end - row >= 4) multiply(product, panel, row, 4), row += 4;
            if (end - row >= 2) multiply(product, panel, row, 2), row += 2;
            if (end - row >= 1) multiply(product, panel, row, 1);
        }
    }
}

EXPORT const size lanes = LANES;

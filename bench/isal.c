/* ISA-L doing a classic ramp code on one thread, as codec/benches/code.rs measures ours: a stripe of
 * 256 KiB at a time, k rows of secret and z of keys in, n shares out, and t shares back to k rows.
 * Prints the median GB of secret a second, for encoding and then for decoding. */
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { STRIPE = 256 << 10, MOST = 16, RUNS = 7 };

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static int order(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double rate(int len, int columns, int rows, unsigned char *matrix, unsigned char **in,
                   unsigned char **out) {
    static unsigned char tables[32 * MOST * MOST];
    double rates[RUNS];
    ec_init_tables(columns, rows, matrix, tables);
    for (int run = 0; run < RUNS; run++) {
        double started = now(), count = 0;
        for (; now() - started < 0.03; count++)
            ec_encode_data(len, columns, rows, tables, in, out);
        rates[run] = count * STRIPE / (now() - started) / 1e9;
    }
    qsort(rates, RUNS, sizeof *rates, order);
    return rates[RUNS / 2];
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int n = atoi(argv[1]), k = atoi(argv[2]), t = k + atoi(argv[3]);
    if (k < 1 || t <= k || n < t || n > MOST) return 2;
    int len = STRIPE / k;
    unsigned char *in[MOST], *shares[MOST], *out[MOST], matrix[MOST * MOST], inverse[MOST * MOST];
    for (int i = 0; i < n; i++) {
        in[i] = aligned_alloc(64, len), shares[i] = aligned_alloc(64, len);
        out[i] = aligned_alloc(64, len);
        if (!in[i] || !shares[i] || !out[i]) return 1;
        for (int at = 0; at < len; at++) in[i][at] = rand();
        for (int j = 0; j < t; j++) matrix[i * t + j] = j ? gf_mul(matrix[i * t + j - 1], i + 1) : 1;
    }
    double encode = rate(len, t, n, matrix, in, shares);
    if (gf_invert_matrix(matrix + (n - t) * t, inverse, t)) return 1;
    double decode = rate(len, t, k, inverse, shares + n - t, out);
    for (int i = 0; i < k; i++)
        if (memcmp(in[i], out[i], len)) return 1;
    printf("%.3f %.3f\n", encode, decode);
    return 0;
}

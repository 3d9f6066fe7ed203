/* The firmware's end of the hub's serial link, version 1. C99, with no allocation.
 *
 * Call eih_init once. Then pass every received byte to eih_receive, and call eih_tick at least
 * every 100 ms. Call all of these from one thread, and none from a callback or an interrupt.
 * now_ms is any millisecond counter; it may wrap.
 */
#ifndef EIH_LINK_H
#define EIH_LINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* 1 to 255, and the same for every file that includes this one. */
#ifndef EIH_MAX_USERS
#define EIH_MAX_USERS 16
#endif

typedef struct {
    uint32_t node;
    uint32_t bandwidth_hz;     /* its floor */
    uint32_t access_bps;       /* the rate that this should yield */
    uint32_t max_bandwidth_hz; /* its cap, which binds lending too */
    uint8_t lend_rank;         /* 1 gets idle bandwidth first; 0 gets none */
} eih_share;

typedef enum {
    EIH_SNR_DB,
    EIH_MEAN_SNR_DB,
    EIH_LOG_MEAN_SNR_DB,
    EIH_RSSI_DBM,
    EIH_CQI,
    EIH_CQI_256QAM
} eih_kind;

typedef struct {
    uint32_t node;
    int16_t hundredths; /* 1250 is 12.5 dB, and 700 is CQI 7 */
} eih_sample;

typedef struct {
    /* Send bytes to the hub. */
    void (*write)(void *context, const uint8_t *bytes, size_t count);
    /* One share has changed. Those that shrink come first, and a node that left gets all zeros. */
    void (*set_share)(void *context, const eih_share *share);
    /* May be NULL. Asked of a schedule and of its fallback before anything changes: return 0, or
     * a code of your own to refuse both. */
    uint8_t (*check)(void *context, const eih_share *shares, size_t count);
    /* May be NULL. The driver has stopped: go back to how the radio runs without it. */
    void (*release)(void *context);
    void *context;
} eih_radio;

typedef struct {
    /* Yours to read. */
    eih_share shares[EIH_MAX_USERS]; /* in force */
    uint8_t count;
    bool fallen_back;
    uint32_t sequence; /* of the schedule in force, or 0 */
    uint32_t bad_frames;

    /* Private. */
    eih_radio radio;
    eih_share fallback[EIH_MAX_USERS];
    uint32_t leased_at_ms, lease_ms, status_at_ms;
    uint8_t frame[15 + 26 * EIH_MAX_USERS];
    uint32_t length, crc;
    uint8_t block_left;
    bool zero_due;
} eih_link;

void eih_init(eih_link *link, const eih_radio *radio, uint32_t now_ms);
void eih_receive(eih_link *link, const uint8_t *bytes, size_t count, uint32_t now_ms);
void eih_tick(eih_link *link, uint32_t now_ms);
void eih_report(eih_link *link, eih_kind kind, const eih_sample *samples, size_t count);

/* CRC-32. Of a user's id, it is that user's node unless the hub's settings give another. */
uint32_t eih_crc32(const void *bytes, size_t count);

#ifdef __cplusplus
}
#endif

#endif

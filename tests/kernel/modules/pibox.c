// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * A Raspberry Pi's header as boards/README.md wires it: a GPIO chip that logs every change, two
 * ADS1115s on I2C bus 1 with their ready pins, and the board's revision.
 *
 * /proc/pibox/log     one line a change: nanoseconds, pin, cause, and level (0, 1, or z for undriven)
 * /proc/pibox/wire    write "PIN LEVEL" to drive an input from outside
 * /proc/pibox/trigger what the Pi drives on GPIO17
 * /proc/pibox/now     the monotonic clock, in nanoseconds
 * /proc/pibox/adcN    the tape on A0 of chip N: 2 kHz, in steps of 125 uV about half the supply
 *
 * For a guest with one processor and no kernel preemption, so it takes no locks. It cannot be unloaded.
 */
#include <linux/bitfield.h>
#include <linux/delay.h>
#include <linux/gpio/driver.h>
#include <linux/hrtimer.h>
#include <linux/i2c.h>
#include <linux/irq.h>
#include <linux/module.h>
#include <linux/of.h>
#include <linux/pinctrl/pinconf-generic.h>
#include <linux/platform_device.h>
#include <linux/prandom.h>
#include <linux/seq_file.h>

#include "tape.h"

static char *label = "pinctrl-bcm2711";
module_param(label, charp, 0444);
MODULE_PARM_DESC(label, "The GPIO chip's label; a Pi 5 has pinctrl-rp1");

static uint revision = 0xc03114;
module_param(revision, uint, 0444);
MODULE_PARM_DESC(revision, "The board's revision code; a Pi 5 has 0xd04170");

static bool decoy;
module_param(decoy, bool, 0444);
MODULE_PARM_DESC(decoy, "Another chip takes the number 0");

static bool persist;
module_param(persist, bool, 0644);
MODULE_PARM_DESC(persist, "A freed output stays driven, as on a Pi without strict_gpiod");

static uint unplugged;
module_param(unplugged, uint, 0644);
MODULE_PARM_DESC(unplugged, "Bit N: ADC N has no power");

static bool loopback;
module_param(loopback, bool, 0644);
MODULE_PARM_DESC(loopback, "GPIO17 is wired to A0 of ADC 0, through a divider");

static uint bus_hz = 400000;
module_param(bus_hz, uint, 0644);
MODULE_PARM_DESC(bus_hz, "The I2C clock; with 0 a transfer takes no time");

/* The pins */

#define PINS 28
#define TRIGGER_PIN 17
#define FIRST_READY_PIN 22
#define LOG_ENTRIES 65536
#define UNDRIVEN 'z'

static struct pin {
	char driven;		/* by the Pi: '0', '1' or UNDRIVEN */
	char outside;		/* by what is wired to it */
	bool pulled_up, unmasked;
	unsigned int edges;	/* IRQ_TYPE_EDGE_* */
	u64 changed_ns;		/* when `driven` last changed */
} pins[PINS];

static struct log_entry {
	u64 time_ns;
	const char *cause;
	u8 pin;
	char level;
} entries[LOG_ENTRIES];
static unsigned int logged;

static struct gpio_chip header;

static void log_change(unsigned int pin, const char *cause, char level)
{
	if (!WARN_ON_ONCE(logged == LOG_ENTRIES))
		entries[logged++] = (struct log_entry){ ktime_get_ns(), cause, pin, level };
}

static bool is_high(const struct pin *pin)
{
	char level = pin->driven == UNDRIVEN ? pin->outside : pin->driven;

	return level == UNDRIVEN ? pin->pulled_up : level == '1';
}

static void drive(unsigned int number, const char *cause, char level)
{
	if (pins[number].driven != level)
		pins[number].changed_ns = ktime_get_ns();
	pins[number].driven = level;
	log_change(number, cause, level);
}

static void drive_from_outside(unsigned int number, char level)
{
	struct pin *pin = &pins[number];
	bool was_high = is_high(pin);

	pin->outside = level;
	if (is_high(pin) != was_high && pin->unmasked &&
	    pin->edges & (was_high ? IRQ_TYPE_EDGE_FALLING : IRQ_TYPE_EDGE_RISING))
		generic_handle_domain_irq_safe(header.irq.domain, number);
}

static int pin_request(struct gpio_chip *chip, unsigned int number)
{
	log_change(number, "claim", pins[number].driven);
	return 0;
}

static void pin_free(struct gpio_chip *chip, unsigned int number)
{
	drive(number, "free", persist ? pins[number].driven : UNDRIVEN);
}

static int pin_get_direction(struct gpio_chip *chip, unsigned int number)
{
	return pins[number].driven == UNDRIVEN ? GPIO_LINE_DIRECTION_IN : GPIO_LINE_DIRECTION_OUT;
}

static int pin_input(struct gpio_chip *chip, unsigned int number)
{
	drive(number, "input", UNDRIVEN);
	return 0;
}

static int pin_output(struct gpio_chip *chip, unsigned int number, int high)
{
	drive(number, "output", high ? '1' : '0');
	return 0;
}

static int pin_get(struct gpio_chip *chip, unsigned int number)
{
	return is_high(&pins[number]);
}

static void pin_set(struct gpio_chip *chip, unsigned int number, int high)
{
	if (pins[number].driven == (high ? '0' : '1'))
		drive(number, "set", high ? '1' : '0');
}

static int pin_set_config(struct gpio_chip *chip, unsigned int number, unsigned long config)
{
	enum pin_config_param bias = pinconf_to_config_param(config);

	if (bias != PIN_CONFIG_BIAS_PULL_UP && bias != PIN_CONFIG_BIAS_PULL_DOWN &&
	    bias != PIN_CONFIG_BIAS_DISABLE)
		return -ENOTSUPP;
	pins[number].pulled_up = bias == PIN_CONFIG_BIAS_PULL_UP;
	return 0;
}

static void edge_mask(struct irq_data *irq)
{
	pins[irq->hwirq].unmasked = false;
}

static void edge_unmask(struct irq_data *irq)
{
	pins[irq->hwirq].unmasked = true;
}

static int edge_set_type(struct irq_data *irq, unsigned int edges)
{
	pins[irq->hwirq].edges = edges;
	return 0;
}

static const struct irq_chip edge_chip = {
	.name = "pibox",
	.irq_mask = edge_mask,
	.irq_unmask = edge_unmask,
	.irq_set_type = edge_set_type,
	.flags = IRQCHIP_IMMUTABLE,
	GPIOCHIP_IRQ_RESOURCE_HELPERS,
};

static struct gpio_chip header = {
	.owner = THIS_MODULE,
	.base = -1,
	.ngpio = PINS,
	.request = pin_request,
	.free = pin_free,
	.get_direction = pin_get_direction,
	.direction_input = pin_input,
	.direction_output = pin_output,
	.get = pin_get,
	.set = pin_set,
	.set_config = pin_set_config,
	.irq = { .handler = handle_simple_irq, .default_type = IRQ_TYPE_NONE },
};

static struct gpio_chip decoy_chip = { .label = "decoy", .base = -1, .ngpio = 32 };

/* The ADS1115s, after TI's data sheet SBAS444E */

#define ADCS 2
#define FIRST_ADDRESS 0x48
#define SUPPLY_UV 3300000
#define TAPE_HZ 2000
#define TAPE_STEP_UV 125

enum { CONVERSION, CONFIG, LOW_THRESHOLD, HIGH_THRESHOLD, REGISTERS };
#define CONFIG_START BIT(15) /* reads as "idle" */
#define CONFIG_MUX GENMASK(14, 12)
#define CONFIG_RANGE GENMASK(11, 9)
#define CONFIG_SINGLE_SHOT BIT(8)
#define CONFIG_RATE GENMASK(7, 5)
#define CONFIG_QUEUE GENMASK(1, 0)
#define MUX_A0 4
#define QUEUE_OFF 3

static const u16 reset_values[REGISTERS] = { 0, 0x0583, 0x8000, 0x7fff };
static const int rates_hz[] = { 8, 16, 32, 64, 128, 250, 475, 860 };
static const int ranges_mv[] = { 6144, 4096, 2048, 1024, 512, 256, 256, 256 };
/* Each chip has its own oscillator, so neither keeps step with the other or with the engine. */
static const int period_percent[ADCS] = { 102, 98 };

static struct adc {
	unsigned int number;
	u16 registers[REGISTERS];
	u8 pointer;
	struct hrtimer conversion;
	struct tape tape;
} adcs[ADCS];

static struct rnd_state noise;

static u64 period_ns(const struct adc *adc)
{
	return NSEC_PER_SEC / 100 * period_percent[adc->number] /
	       rates_hz[FIELD_GET(CONFIG_RATE, adc->registers[CONFIG])];
}

/* Resets a chip that has no power, as a real one is when it gets it back. */
static bool is_unplugged(struct adc *adc)
{
	if (!(unplugged & BIT(adc->number)))
		return false;
	memcpy(adc->registers, reset_values, sizeof(reset_values));
	adc->pointer = CONVERSION;
	return true;
}

/* The input's mean over the conversion that ends now. */
static s64 input_uv(const struct adc *adc)
{
	const struct pin *trigger = &pins[TRIGGER_PIN];
	u64 now_ns = ktime_get_ns(), span_ns = period_ns(adc);
	s64 frame = tape_frame_at(&adc->tape, now_ns - span_ns / 2 + NSEC_PER_SEC / TAPE_HZ / 2);

	if (FIELD_GET(CONFIG_MUX, adc->registers[CONFIG]) != MUX_A0)
		return SUPPLY_UV / 2;
	if (loopback && adc->number == 0) {
		u64 since_ns = min(now_ns - trigger->changed_ns, span_ns);
		u64 high_ns = is_high(trigger) ? since_ns : span_ns - since_ns;

		return SUPPLY_UV / 4 + SUPPLY_UV / 2 * high_ns / span_ns;
	}
	return SUPPLY_UV / 2 + TAPE_STEP_UV * tape_sample(&adc->tape, frame, 0);
}

static enum hrtimer_restart end_conversion(struct hrtimer *timer)
{
	struct adc *adc = container_of(timer, struct adc, conversion);
	u16 *registers = adc->registers;
	s64 code;

	if (is_unplugged(adc))
		return HRTIMER_NORESTART;
	code = clamp_val(input_uv(adc), 0, SUPPLY_UV) * 32768 /
	       (1000 * ranges_mv[FIELD_GET(CONFIG_RANGE, registers[CONFIG])]);
	code += (int)(prandom_u32_state(&noise) % 3) - 1;
	registers[CONVERSION] = clamp_val(code, S16_MIN, S16_MAX);

	/* With these thresholds ALERT/RDY, an open drain, pulses after each conversion. */
	if (FIELD_GET(CONFIG_QUEUE, registers[CONFIG]) != QUEUE_OFF &&
	    registers[HIGH_THRESHOLD] & BIT(15) && !(registers[LOW_THRESHOLD] & BIT(15))) {
		drive_from_outside(FIRST_READY_PIN + adc->number, '0');
		drive_from_outside(FIRST_READY_PIN + adc->number, UNDRIVEN);
	}
	if (registers[CONFIG] & CONFIG_SINGLE_SHOT)
		return HRTIMER_NORESTART;
	hrtimer_forward_now(timer, period_ns(adc));
	return HRTIMER_RESTART;
}

static void adc_read(struct adc *adc, struct i2c_msg *message)
{
	u16 value = adc->registers[adc->pointer];
	int i;

	if (adc->pointer == CONFIG && !hrtimer_active(&adc->conversion))
		value |= CONFIG_START;
	for (i = 0; i < message->len; i++)
		message->buf[i] = i % 2 ? value : value >> 8;
}

static void adc_write(struct adc *adc, const struct i2c_msg *message)
{
	u16 value;

	if (message->len)
		adc->pointer = message->buf[0] % REGISTERS;
	if (message->len != 3 || adc->pointer == CONVERSION)
		return;
	value = message->buf[1] << 8 | message->buf[2];
	adc->registers[adc->pointer] = adc->pointer == CONFIG ? value & ~CONFIG_START : value;
	if (adc->pointer == CONFIG && (value & CONFIG_START || !(value & CONFIG_SINGLE_SHOT)))
		hrtimer_start(&adc->conversion, period_ns(adc), HRTIMER_MODE_REL);
}

/* The Pi's controller is interrupt-driven, so its caller sleeps while the bits are on the wire. */
static void wait_for_wire(const struct i2c_msg *messages, int count)
{
	unsigned long bits = 1, wire_us; /* the stop */
	int i;

	if (!bus_hz)
		return;
	for (i = 0; i < count; i++)
		bits += 1 + 9 * (1 + messages[i].len); /* a start, then address and data, each acknowledged */
	wire_us = bits * USEC_PER_SEC / bus_hz;
	usleep_range(wire_us, wire_us);
}

static int bus_transfer(struct i2c_adapter *adapter, struct i2c_msg *messages, int count)
{
	int i;

	wait_for_wire(messages, count);
	for (i = 0; i < count; i++) {
		unsigned int number = messages[i].addr - FIRST_ADDRESS;

		if (number >= ADCS || is_unplugged(&adcs[number]))
			return -EREMOTEIO;
		local_irq_disable();
		if (messages[i].flags & I2C_M_RD)
			adc_read(&adcs[number], &messages[i]);
		else
			adc_write(&adcs[number], &messages[i]);
		local_irq_enable();
	}
	return count;
}

static u32 bus_functionality(struct i2c_adapter *adapter)
{
	return I2C_FUNC_I2C | I2C_FUNC_SMBUS_EMUL;
}

static const struct i2c_algorithm bus_algorithm = {
	.master_xfer = bus_transfer,
	.functionality = bus_functionality,
};

static struct i2c_adapter bus = { .owner = THIS_MODULE, .algo = &bus_algorithm, .nr = 1, .name = "pibox" };

/* The files in /proc */

static int show_log(struct seq_file *file, void *unused)
{
	const struct log_entry *entry;

	for (entry = entries; entry < entries + logged; entry++)
		seq_printf(file, "%llu %u %s %c\n", entry->time_ns, entry->pin, entry->cause, entry->level);
	return 0;
}

static int show_trigger(struct seq_file *file, void *unused)
{
	seq_printf(file, "%c\n", pins[TRIGGER_PIN].driven);
	return 0;
}

static int show_now(struct seq_file *file, void *unused)
{
	seq_printf(file, "%llu\n", ktime_get_ns());
	return 0;
}

static int show_revision(struct seq_file *file, void *unused)
{
	__be32 cell = cpu_to_be32(revision);

	return seq_write(file, &cell, sizeof(cell));
}

static ssize_t write_wire(struct file *file, const char __user *data, size_t size, loff_t *offset)
{
	char text[8] = "", level;
	unsigned int number;

	if (size >= sizeof(text) || copy_from_user(text, data, size) ||
	    sscanf(text, "%u %c", &number, &level) != 2 || number >= PINS || !strchr("01z", level))
		return -EINVAL;
	log_change(number, "wire", level);
	drive_from_outside(number, level);
	return size;
}

static const struct proc_ops wire_ops = { .proc_write = write_wire };

static int __init add_pins(void)
{
	struct platform_device *device = platform_device_register_simple("pibox", -1, NULL, 0);
	int i, error = PTR_ERR_OR_ZERO(device);

	if (!error && decoy)
		error = gpiochip_add_data(&decoy_chip, NULL);
	if (error)
		return error;
	for (i = 0; i < PINS; i++)
		pins[i].driven = pins[i].outside = UNDRIVEN;
	header.label = label;
	header.parent = &device->dev;
	gpio_irq_chip_set_chip(&header.irq, &edge_chip);
	return gpiochip_add_data(&header, NULL);
}

static int __init add_adc(unsigned int number, const char *tape_name)
{
	struct adc *adc = &adcs[number];

	adc->number = number;
	memcpy(adc->registers, reset_values, sizeof(reset_values));
	hrtimer_init(&adc->conversion, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	adc->conversion.function = end_conversion;
	return tape_create(&adc->tape, tape_name, TAPE_HZ, 1);
}

static int __init pibox_init(void)
{
	struct proc_dir_entry *folder = proc_mkdir("pibox", NULL);
	struct proc_dir_entry *system;

	if (of_have_populated_dt()) /* on ARM it is a link to QEMU's tree, which has no revision */
		remove_proc_entry("device-tree", NULL);
	system = proc_mkdir("system", proc_mkdir("device-tree", NULL));
	prandom_seed_state(&noise, 1);
	proc_create_single("log", 0444, folder, show_log);
	proc_create_single("trigger", 0444, folder, show_trigger);
	proc_create_single("now", 0444, folder, show_now);
	proc_create("wire", 0200, folder, &wire_ops);
	proc_create_single("linux,revision", 0444, system, show_revision);
	return add_pins() ?: add_adc(0, "pibox/adc0") ?: add_adc(1, "pibox/adc1") ?:
	       i2c_add_numbered_adapter(&bus);
}
module_init(pibox_init);

MODULE_DESCRIPTION("An emulated Raspberry Pi header with two ADS1115s");
MODULE_LICENSE("Dual MIT/GPL");
